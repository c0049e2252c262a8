# The R peers. The arguments are the contender's name and a folder of arrays, as doubles in column order.
arguments <- commandArgs(trailingOnly = TRUE)
read <- function(name) {
  path <- file.path(arguments[2], paste0(name, ".bin"))
  readBin(path, "double", file.size(path) / 8, endian = "little")
}
json <- function(values) paste0("[", paste(values, collapse = ","), "]")
y <- read("y")

best_time <- function(run) {
  times <- c()
  while (sum(times) < 2 && length(times) < 15) times <- c(times, system.time(result <- run())[["elapsed"]])
  list(seconds = min(times), result = result)
}

if (arguments[1] == "mgcv_folds") {
  suppressMessages(library(mgcv))
  X <- as.data.frame(matrix(read("X"), length(y)))
  text <- read("text") == 1
  X[text] <- lapply(X[text], factor)
  folds <- read("folds")
  family <- list(binomial, gaussian, poisson)[[read("kind") + 1]]
  timed <- best_time(function() {
    mean <- y
    for (fold in unique(folds)) {
      rows <- cbind(X, y)[folds != fold, ]
      knots <- pmin(sapply(rows[names(X)], function(x) length(unique(x))), 10)
      terms <- ifelse(text | knots < 4, names(X), sprintf("s(%s, bs = 'cr', k = %d)", names(X), knots))
      fit <- suppressWarnings(bam(reformulate(terms, "y"), family(), rows, select = TRUE, discrete = TRUE))
      mean[folds == fold] <- predict(fit, X[folds == fold, ], type = "response")
    }
    mean
  })
  answer <- json(timed$result)
} else if (startsWith(arguments[1], "softImpute")) {
  # The time at the loosest threshold that reaches the objective `goal`. Entries that were not seen are NaN.
  suppressMessages(library(softImpute))
  Y <- matrix(y, read("rows"))
  lambda <- read("lam")
  type <- sub(".*_", "", arguments[1])
  run <- function() softImpute(Y, read("rank"), lambda, type, thresh = thresh, maxit = 10000)
  for (thresh in 10^-(4:20)) {
    set.seed(0)
    fit <- run()
    value <- sum((Y - fit$u %*% (fit$d * t(fit$v)))^2, na.rm = TRUE) / 2 + lambda * sum(fit$d)
    if (value <= read("goal")) break
  }
  timed <- best_time(run)
  answer <- sprintf("%.17g", value)
} else if (startsWith(arguments[1], "mgcv")) {
  suppressMessages(library(mgcv))
  X <- as.data.frame(matrix(read("X"), length(y)))
  formula <- reformulate(sprintf("s(%s, bs = 'cr')", names(X)), "y")
  timed <- best_time(function() {
    if (arguments[1] == "mgcv_bam") bam(formula, binomial(), cbind(X, y), select = TRUE, discrete = TRUE)
    else gam(formula, binomial, cbind(X, y), select = TRUE, method = "REML")
  })
  answer <- json(c(json(head(timed$result$linear.predictors, 1000)), "null"))
} else {
  suppressMessages(library(glmnet))
  if (arguments[1] == "glmnet_dense") {
    design <- matrix(read("design"), length(y))
    multiples <- read("multiples")
  } else {
    starts <- as.integer(read("starts"))
    design <- new("dgCMatrix", i = as.integer(read("rows")), p = starts, x = rep(1, tail(starts, 1)),
                  Dim = c(length(y), length(starts) - 1L))
    multiples <- rep(1, ncol(design))
  }
  lambdas <- read("lambdas") * mean(multiples) # glmnet scales its penalty factors to average 1
  timed <- best_time(function() {
    glmnet(design, y, "binomial", lambda = lambdas, penalty.factor = multiples, standardize = FALSE)
  })
  answer <- json(sapply(seq_along(timed$result$lambda), function(k) {
    coef <- timed$result$beta[, k]
    json(c(timed$result$a0[k], json(which(coef != 0) - 1L), json(coef[coef != 0])))
  }))
}

peak <- "NaN"
if (file.exists("/proc/self/status")) {
  peak <- as.numeric(gsub("\\D", "", grep("VmHWM", readLines("/proc/self/status"), value = TRUE))) / 1024
}
writeLines(json(c(timed$seconds, peak, answer)), file.path(arguments[2], "result.json"))
