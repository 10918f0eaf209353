# Arguments: a wide file, the name of one of unmarked's functions, and its formulas in the order in which it takes them.
# Prints the median seconds of a fit with its standard errors, and the log-likelihood. Reading is not counted.
suppressMessages(library(unmarked))
given <- commandArgs(TRUE)
table <- read.csv(given[1])
by_visit <- function(stem) as.matrix(table[grep(paste0("^", stem, "\\.[0-9]+$"), names(table))])
stems <- setdiff(unique(sub("\\.[0-9]+$", "", grep("\\.[0-9]+$", names(table), value = TRUE))), "y")
y <- by_visit("y")
sites <- table[-grep("\\.[0-9]+$", names(table))]
visits <- if (length(stems)) sapply(stems, by_visit, simplify = FALSE)
formulas <- lapply(given[-(1:2)], as.formula)
both <- as.formula(paste(given[3], given[4]))
seasons <- list(season = matrix(as.character(1:9), nrow(y), 9, byrow = TRUE))
frame <- switch(given[2],
  occu = , occuRN = unmarkedFrameOccu(y, sites, visits),
  P = , NB = , ZIP = unmarkedFramePCount(y, sites, visits),
  colext = suppressWarnings(unmarkedMultFrame(y, sites, visits, numPrimary = 9, yearlySiteCovs = seasons)),
  multinomPois = unmarkedFrameMPois(y, sites, type = "removal"),
  distsamp = unmarkedFrameDS(y, sites, dist.breaks = c(0, 100, 200, 300), survey = "point", unitsIn = "m"))
run <- function() suppressWarnings(switch(given[2],
  P = , NB = , ZIP = pcount(both, frame, mixture = given[2]),
  colext = do.call(colext, c(formulas, list(frame))),
  get(given[2])(both, frame)))
fit <- run()
seconds <- replicate(5, {
  began <- Sys.time()
  run()
  as.numeric(Sys.time() - began, units = "secs")
})
cat(median(seconds), format(-fit@negLogLike, digits = 12), "\n")
