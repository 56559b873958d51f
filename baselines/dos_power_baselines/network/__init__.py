"""Many loops on few channels: a charge on each packet splits the network into single loops."""
