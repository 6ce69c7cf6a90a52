"""A recipe from the settings in a zea, UFF or Verasonics file."""
