# The R peers of terms.py. The first argument is package_family_formula, and the second a folder of arrays.
arguments <- commandArgs(trailingOnly = TRUE)
path <- function(name) file.path(arguments[2], paste0(name, ".bin"))
read <- function(name) readBin(path(name), "double", file.size(path(name)) / 8, endian = "little")
json <- function(values) paste0("[", paste(values, collapse = ","), "]")
parts <- strsplit(arguments[1], "_")[[1]]
family <- parts[2]
formula <- as.formula(paste("y ~", parts[3]))
y <- read("y")
table <- cbind(as.data.frame(matrix(read("X"), length(y))), y)
suppressMessages(library(parts[1], character.only = TRUE))

timed <- function(run) {
  times <- c()
  while (sum(times) < 1 && length(times) < 5) times <- c(times, system.time(result <- run())[["elapsed"]])
  list(seconds = min(times), fit = result)
}

# The first column's coefficient and its standard error, and then the standard deviations, by name.
mixed <- function() {
  quick <- lmerControl(calc.derivs = FALSE)
  found <- timed(function() {
    if (family == "gaussian") return(lmer(formula, table, control = quick))
    glmer(formula, table, family, control = glmerControl("nloptwrap", calc.derivs = FALSE))
  })
  spreads <- unlist(lapply(VarCorr(found$fit), attr, "stddev"))
  list(seconds = found$seconds, answer = json(c(coef(summary(found$fit))[2, 1:2], spreads[order(-spreads)])))
}

# Each fold's rows, predicted from the others.
surface <- function() {
  folds <- read("folds")
  predicted <- y
  seconds <- 0
  for (fold in unique(folds)) {
    began <- proc.time()[["elapsed"]]
    fit <- bam(formula, family, table[folds != fold, ])
    seconds <- seconds + proc.time()[["elapsed"]] - began
    predicted[folds == fold] <- predict(fit, table[folds == fold, ], type = "response")
  }
  list(seconds = seconds, answer = json(predicted))
}

result <- if (parts[1] == "lme4") mixed() else surface()
writeLines(json(c(result$seconds, "NaN", result$answer)), file.path(arguments[2], "result.json"))
