"""Every picture, table and page. Each holds a seal, so that a later run may replace it."""
