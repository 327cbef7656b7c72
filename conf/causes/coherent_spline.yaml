# Camarda and Durbán (2023).
neoplasms: C00-D48
cardiovascular: I00-I99
respiratory: J00-J99
external: V01-Y98
