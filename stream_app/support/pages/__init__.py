"""What the dashboard and the backtest report share: colours, number formats, tables, charts and wording."""
