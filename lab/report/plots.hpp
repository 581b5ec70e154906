#pragma once

#include <string>

#include "lab/experiments/paper.hpp"
#include "lab/experiments/trial.hpp"

/// Figures as SVG text, drawn by the gnuplot program.
namespace treekey::lab {

/// Fails at once if gnuplot is missing, so that no long experiment is wasted.
void require_gnuplot();

/// The paper's figure of the weights' shares, for `&Simulation::before` or `&Simulation::after`.
std::string plot_distribution(std::span<const Reproduction> paper, Distribution Simulation::* phase,
                              std::string_view title);

/// The best attack's success against L, and against the cost of an agreement. There is at least
/// one trial, and each has runs that converged.
std::string plot_sweep(std::span<const Trial> trials);

}  // namespace treekey::lab
