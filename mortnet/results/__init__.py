"""The fits and forecasts that users hold: thin views, which put each question to every population."""
