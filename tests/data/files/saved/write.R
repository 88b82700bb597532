# Writes this folder's statistical files. Needs the packages haven and bit64.
# The two workbooks hold the same table, as xlwt 1.3 and odfpy 1.4 write it.
library(haven)
d <- data.frame(
  length = c(3.6, 1.8, -3.333, 2, 4.533, 2.883, 4.7, 0.25),
  mass = c(1279.5, 54, 74.25, 21062, 85, 1234567, 88, 985),
  site = c("Łódź", "Kraków")[c(1, 2, 1, 1, 2, 2, 1, 2)],
  seen = as.Date("2024-01-31") + c(3, 0, 9, 4, NA, 40, 7, 2),
  row.names = letters[1:8]
)
kind <- c(1, 2, 3, 3, 1, 2, 2, 1)
kinds <- c(finch = 1, wren = 2, tit = 3)
age <- c(31, 45, 28, 99, 52, 19, 60, 37)
mood <- labelled(c(1, 3, 2, 2, 3, 1, 1, 3), c(disagree = 1, neutral = 2, agree = 3))
plain <- transform(d, age = replace(age, 4, NA), mood = as.integer(mood))

spss <- d
spss$age <- labelled_spss(age, c(lost = 99), na_values = 99)
spss$mood <- mood
spss$bird <- labelled(kind, kinds)
write_sav(spss, "table.sav")
write_sav(spss, "table.zsav", compress = "zsav")
saveRDS(tibble::as_tibble(spss), "haven.rds", compress = "xz")

stata <- spss
stata$age <- labelled(replace(age, 4, tagged_na("a")), c(lost = tagged_na("a")))
write_dta(stata, "table.dta")
write_dta(stata[names(stata) != "site"], "old.dta", version = 10)

sas <- transform(plain, age = replace(age, 4, tagged_na("A")))
write_xpt(sas, "table.xpt")
write_sas(sas, "table.sas7bdat")

r <- transform(plain, age = as.integer(age), bird = factor(kind), at = as.POSIXct(seen))
r$notes <- as.list(1:8)
saveRDS(r, "table.rds")
saveRDS(r[names(r) != "site"], "ascii.rds", ascii = TRUE, compress = FALSE)
remark <- "not a table"
save(remark, r, file = "table.RData", compress = "bzip2")
numbers <- as.matrix(d[1:2])
save(numbers, d, r, file = "several.RData")
saveRDS(numbers, "matrix.rds")
saveRDS(setNames(d$length, letters[1:8]), "vector.rds")
nested <- data.frame(count = bit64::as.integer64(c(5, 2, 9, NA, 4, 4, 12, 1)))
nested$scaled <- numbers
saveRDS(nested, "nested.rds")
saveRDS(quote(a + b), "call.rds")
awkward <- cbind(d[1:2], 2 * d[1:2], z = 1i * 1:8, never = d$seen + Inf)
helper <- function(x) x + 1
counts <- table(d$site, kind)
save(helper, counts, awkward, file = "awkward.RData")
saveRDS(as.raw(1:8), "raw.rds")
