# Zhang, Huang, Hui and Haberman (2023, Table 1), with stroke among the circulatory causes in ICD-7 too.
infectious: A00-B99
cancer: C00-D48
circulatory: I00-I99
respiratory: J00-J99
external: V01-Y98
