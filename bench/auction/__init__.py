"""An auction site after RUBiS, the workload of the TxCache paper."""
