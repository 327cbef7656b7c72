"""The one LightningModule, the Trainer around it, and checkpoints."""
