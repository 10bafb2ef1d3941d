name: enkf
