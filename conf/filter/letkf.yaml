name: letkf
inflation: 1.02
radius: 4.0
