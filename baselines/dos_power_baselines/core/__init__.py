"""What all the methods share: costs and their findings, the accuracy, the side process, and stability."""
