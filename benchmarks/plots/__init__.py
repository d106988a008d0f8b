"""The plots of docs/accuracy.md. Each module measures and draws one."""
