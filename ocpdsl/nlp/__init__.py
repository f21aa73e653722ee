"""The direct NLP, solved by IPOPT."""
