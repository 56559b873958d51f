"""Reading and writing users' files. Nothing here unpickles or evaluates what it reads."""
