"""The paper's evaluation on any log: train before a split, freeze the models, and run the rest as one period."""
