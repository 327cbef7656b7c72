# The chapters of ICD-10, with those joined that HCD's short list or the older revisions do not part.
infectious: A00-B99
neoplasms: C00-D48
blood: D50-D89
endocrine: E00-E90
mental: F00-F99
nervous: G00-H95
circulatory: I00-I99
respiratory: J00-J99
digestive: K00-K93
skin_musculoskeletal: L00-M99
genitourinary_maternal: N00-O99
perinatal_congenital: P00-Q99
ill_defined: R00-R99
external: V01-Y98
