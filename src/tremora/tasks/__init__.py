"""What a model is asked to do: give each event one class, or score every class in every frame."""
