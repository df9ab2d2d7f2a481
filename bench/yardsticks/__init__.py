"""Mock scenes with known truth, and their scores. Published figures depend on every number that they draw."""
