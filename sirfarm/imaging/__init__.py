"""Pictures from RF: the beamformer, and the sheet of a preview."""
