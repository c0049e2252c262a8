# R's joint tests on the National Wilms Tumor Study, for the comparison in docs/inference.md.
# The weighted fits take the case-cohort sample: every relapse, and the subcohort standing for the other children.
suppressMessages({library(survey); library(car)})

cohort <- transform(survival::nwtco, stage = factor(stage), histol = factor(histol))
drawn <- subset(cohort, in.subcohort | rel == 1)
drawn$weight <- ifelse(drawn$rel == 1, 1, sum(cohort$rel == 0) / sum(drawn$rel == 0))
design <- svydesign(~1, weights = ~weight, data = drawn)

show <- function(name, tests) {
  tests <- tests[rownames(tests) != "Residuals", ]
  cat(name, ":", sprintf("%s %.5g", rownames(tests), tests[[ncol(tests)]]), "\n")
}
terms <- ~ stage * histol + age * histol
show("logistic", Anova(glm(update(terms, rel ~ .), binomial, cohort), test.statistic = "Wald"))
show("Cox", Anova(coxph(update(terms, Surv(edrel, rel) ~ .), cohort), test.statistic = "Wald"))
show("linear", Anova(lm(update(terms, sqrt(edrel) ~ .), subset(cohort, rel == 1))))
show("weighted logistic", Anova(svyglm(update(terms, rel ~ .), design, family = quasibinomial), test.statistic = "F"))
show("weighted Cox", Anova(svycoxph(update(terms, Surv(edrel, rel) ~ .), design), test.statistic = "Wald"))
show("weighted linear", Anova(svyglm(update(terms, sqrt(edrel) ~ .), design), test.statistic = "F"))
