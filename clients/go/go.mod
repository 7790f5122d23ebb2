module topkd

go 1.23
