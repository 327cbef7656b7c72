# Tanaka and Matsuyama (2025, Table 2). Where a table does not part perinatal from congenital causes, both count.
infectious: A00-B99
neoplasms: C00-D48
nervous: G00-G99
circulatory: I00-I99
respiratory: J00-J99
congenital: [Q00-Q99, perinatal_congenital]
external: V01-Y98
