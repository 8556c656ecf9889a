"""The speed of lshindex beside its peers, one kind of work a module."""
