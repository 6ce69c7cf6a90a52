"""Pictures of samples for `sirfarm preview`, and the page of `sirfarm report`."""
