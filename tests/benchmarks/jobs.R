# One measurement of an R peer: `Rscript jobs.R JOB FOLDER [ARGUMENT]` prints JSON.
suppressMessages({library(spatialreg); library(spdep)})
arguments <- commandArgs(TRUE)
read <- function(name, kind, size) {
  path <- file.path(arguments[2], name)
  readBin(path, kind, file.size(path) / size)
}
columns <- readLines(file.path(arguments[2], "columns"))
data <- as.data.frame(matrix(read("data", "double", 8), ncol = length(columns), dimnames = list(NULL, columns)))
n <- nrow(data)

# Building the neighbour list is left out of every timing.
weights <- function(style) {
  rows <- rep.int(seq_len(n), diff(read("indptr", "integer", 4)))
  neighbours <- unname(split(read("indices", "integer", 4) + 1L, rows))
  nb2listw(structure(neighbours, class = "nb", region.id = as.character(seq_len(n))), style = style)
}
timed <- function(run, repeats) {
  times <- numeric(repeats)
  for (i in seq_len(repeats)) times[i] <- system.time(result <- run())[["elapsed"]]
  list(seconds = median(times), result = result)
}

fit <- function(name, methods) {
  listw <- weights("W")
  model <- if (name == "lag") lagsarlm else errorsarlm
  formula <- as.formula(paste(name, "~ x1 + x2 + x3 + x4"))
  methods <- strsplit(methods, ",")[[1]]
  runs <- lapply(methods, function(method) {
    timed(function() suppressWarnings(model(formula, data, listw, method = method)), if (n < 5e4) 3 else 1)
  })
  best <- which.min(sapply(runs, `[[`, "seconds"))
  found <- runs[[best]]$result
  list(seconds = runs[[best]]$seconds, method = methods[best], llf = as.numeric(logLik(found)),
       rho = unname(if (name == "lag") found$rho else found$lambda))
}

multilevel <- function() {
  run <- timed(function() lme4::lmer(y ~ x + (1 + x | site), data, REML = FALSE), 3)
  list(seconds = run$seconds, slope = unname(lme4::fixef(run$result)[2]))
}

study <- function(replications) {
  listw <- weights("B")
  links <- listw2mat(listw)
  radius <- max(eigen(links, only.values = TRUE)$values)
  root <- t(chol(2 * solve(diag(n) - 0.8 * links / radius)))
  set.seed(0)
  run <- timed(function() replicate(as.integer(replications), {
    data$y <- 1 - data$east + 2 * data$north + drop(root %*% rnorm(n))
    spautolm(y ~ east + north, data, listw, family = "CAR")$lambda * radius
  }), 1)
  list(seconds = run$seconds, mean = mean(run$result), sd = sd(run$result))
}

cat(jsonlite::toJSON(do.call(arguments[1], as.list(arguments[-(1:2)])), auto_unbox = TRUE, digits = NA), "\n")
