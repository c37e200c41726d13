"""Problems with kinks: their smooth rewritings, the subgradients that certify a solution, and its local model."""
