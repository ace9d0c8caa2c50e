"""What tests share: real peers and judges, and frames."""
