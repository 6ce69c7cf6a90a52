"""Where stores live: local disks and object stores."""
