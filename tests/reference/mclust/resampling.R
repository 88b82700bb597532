# Writes bootstrap.json and known-labels.json. Run it from the repository's root.
suppressMessages(library(mclust))
set.seed(1)
bundled <- function(name) read.csv(sprintf("mixpyro/data/bundled/%s.csv", name))
listed <- function(v) paste0("[", paste(sprintf("%.12g", v), collapse = ","), "]")
object <- function(items) paste0("{", paste0('"', names(items), '":', items, collapse = ","), "}")
save <- function(items, name) writeLines(object(items), file.path("tests/reference/mclust", name))
tight <- emControl(tol = c(1e-10, 1e-12))

bootstrap <- function(name, structure, k) {
  x <- Filter(is.numeric, bundled(name))
  fit <- Mclust(x, k, structure, control = tight, verbose = FALSE)
  fit$control <- tight
  boot <- MclustBootstrap(fit, 4000, verbose = FALSE)
  at <- order(fit$parameters$mean[1, ])
  draws <- cbind(boot$pro[, at], matrix(boot$mean[, , at], 4000), matrix(boot$variance[, , , at], 4000))
  kurtosis <- colMeans(scale(draws)^4)
  object(list(labels = listed(fit$classification), loglik = listed(fit$loglik),
              se = listed(apply(draws, 2, sd)), kurtosis = listed(kurtosis)))
}
save(list("faithful VVV 2" = bootstrap("faithful", "VVV", 2),
          "faithful EEE 3" = bootstrap("faithful", "EEE", 3),
          "diabetes VVV 3" = bootstrap("diabetes", "VVV", 3)), "bootstrap.json")

iris <- bundled("iris")
known <- ifelse(seq_len(150) %% 5 == 1, iris$label, NA)
save(sapply(c("EII", "VVI", "EEE", "VEV", "VVV"), function(structure) {
  # MclustSSC() does not pass its control on to this, which does its work.
  fit <- mclust:::MclustSSC.fit(iris[1:4], known, modelName = structure, control = tight)
  p <- fit$parameters
  object(list(loglik = listed(fit$loglik), bic = listed(fit$bic), weights = listed(p$pro),
              means = listed(p$mean), covariances = listed(p$variance$sigma)))
}), "known-labels.json")
