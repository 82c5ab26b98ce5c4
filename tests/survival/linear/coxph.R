# Writes coxph.csv, the reference values of test_coxph.py: Rscript coxph.R
library(survival)
v <- transform(pbcseq, log_bili = log(bili), died = status > 0, end = 30 * ceiling(futime / 30), female = sex == "f",
               w = 1 + id %% 3 / 2, centre = id %% 25, enrolled = id %% 4 * 100)
v$stop <- ave(v$day, v$id, FUN = function(day) c(day[-1], NA))
v$event <- is.na(v$stop) & v$died
v$stop[is.na(v$stop)] <- v$end[is.na(v$stop)]

along <- function(entry) subset(transform(v, start = pmax(day, enrolled * entry)), stop > start)
stacked <- function(entry) do.call(rbind, lapply(c(0, 360, 720, 1080), function(s) {
  rows <- subset(v, day <= s & stop > s & enrolled * entry <= s)
  transform(rows, landmark = s, start = 0, stop = pmin(end - s, 720), event = died & end - s <= 720)
}))
fit <- function(case, options, table = along, more = "") {
  has <- function(option) option %in% options
  d <- table(has("entry"))
  d$w <- d$w ^ has("weights")
  d$group <- if (has("cluster")) d$centre else d$id
  terms <- paste("log_bili + albumin + age", if (has("interaction")) "+ log_bili:female_", if (has("strata")) "+ strata(trt)", more)
  d$female_ <- as.numeric(d$female)
  m <- coxph(as.formula(paste("Surv(start, stop, event) ~", terms)), d, weights = w, cluster = group,
             ties = if (has("efron")) "efron" else "breslow", control = coxph.control(eps = 1e-12, toler.chol = 1e-14))
  data.frame(case, term = sub("_$", "", names(coef(m))), coef = coef(m), se = sqrt(diag(vcov(m))))
}
all <- c("entry", "weights", "strata", "cluster", "efron", "interaction")
by_landmark <- "+ landmark + albumin:landmark"
write.csv(do.call(rbind, c(lapply(all, function(one) fit(one, one)), list(
  fit("all", all), fit("stacked", c(), stacked, by_landmark), fit("stacked all", all, stacked, by_landmark)
))), "coxph.csv", row.names = FALSE)
