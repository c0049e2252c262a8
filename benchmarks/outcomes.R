# The R peers of outcomes.py. The arguments are the contender's name and a folder of arrays, as doubles in column order.
arguments <- commandArgs(trailingOnly = TRUE)
path <- function(name) file.path(arguments[2], paste0(name, ".bin"))
read <- function(name) readBin(path(name), "double", file.size(path(name)) / 8, endian = "little")
json <- function(values) paste0("[", paste(values, collapse = ","), "]")
y <- read("y")

best_time <- function(run) {
  times <- c()
  while (sum(times) < 1 && length(times) < 15) times <- c(times, system.time(result <- run())[["elapsed"]])
  list(seconds = min(times), result = result)
}

# Fits the rows that are not in `test`, and predicts those that are. A column with ten values or more gets a spline.
mgcv_fold <- function() {
  suppressMessages(library(mgcv))
  X <- as.data.frame(matrix(read("X"), length(y)))
  test <- read("test") > 0
  for (j in which(read("text") > 0)) X[[j]] <- factor(X[[j]])
  smooth <- sapply(X[!test, ], function(x) is.numeric(x) && length(unique(x)) >= 10)
  terms <- ifelse(smooth, sprintf("s(%s)", names(X)), names(X))
  train <- cbind(X, y)[!test, ]
  if (file.exists(path("event"))) {
    train$event <- read("event")[!test]
    timed <- best_time(function() gam(reformulate(terms, "y"), cox.ph(), train, weights = event, select = TRUE))
    predicted <- predict(timed$result, X[test, ])
  } else {
    formulas <- c(reformulate(terms, "y"), rep(list(reformulate(terms)), max(y) - 1))
    timed <- best_time(function() gam(formulas, multinom(K = max(y)), train, select = TRUE))
    predicted <- t(predict(timed$result, X[test, ], type = "response"))
  }
  list(seconds = timed$seconds, answer = json(predicted))
}

glmnet_path <- function(threshold) {
  suppressMessages(library(glmnet))
  design <- matrix(read("design"), length(y))
  response <- survival::Surv(y, read("event"))
  timed <- best_time(function() {
    suppressWarnings(glmnet(design, response, "cox", lambda = read("lambdas"), standardize = FALSE, thresh = threshold))
  })
  list(seconds = timed$seconds, answer = json(apply(as.matrix(timed$result$beta), 2, json)))
}

result <- switch(arguments[1], mgcv_fold = mgcv_fold(), glmnet_default = glmnet_path(1e-7), glmnet_tight = glmnet_path(1e-16))
peak <- "NaN"
if (file.exists("/proc/self/status")) {
  peak <- as.numeric(gsub("\\D", "", grep("VmHWM", readLines("/proc/self/status"), value = TRUE))) / 1024
}
writeLines(json(c(result$seconds, peak, result$answer)), file.path(arguments[2], "result.json"))
