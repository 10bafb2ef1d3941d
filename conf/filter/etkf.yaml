name: etkf
inflation: 1.02
