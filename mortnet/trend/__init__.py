"""The trend filter: its constants, its state space model, and the Kalman filter that follows it."""
