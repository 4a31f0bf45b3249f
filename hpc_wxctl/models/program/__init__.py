"""What all models that are programs share: their folders, legs, outputs and scripts."""
