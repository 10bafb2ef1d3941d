name: sir
