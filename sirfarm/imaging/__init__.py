"""Images from RF: the beamformer."""
