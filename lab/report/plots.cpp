#include "lab/report/plots.hpp"

#include <sys/mman.h>

#include <algorithm>
#include <cmath>
#include <cstdio>
#include <map>
#include <memory>

#include "common/util/fail.hpp"
#include "common/util/files.hpp"

namespace treekey::lab {
namespace {

/// Okabe and Ito's palette, which stays distinct to colour-blind readers.
constexpr std::array colours{"#0072b2", "#e69f00", "#009e73", "#d55e00", "#56b4e9", "#cc79a7"};

// The script goes in through a file in memory and the SVG comes back through a pipe, so no name
// that a user chose ever reaches the shell or gnuplot.
std::string gnuplot(int width, int height, std::string_view commands) {
  constexpr std::size_t largest_plot = 1 << 26;
  const std::string script = fmt::format(
      "set terminal svg size {},{} dynamic font 'sans-serif,13' background 'white' noenhanced\n"
      "set border 3; set tics nomirror; set grid ytics lc '#dddddd' dt 1\n{}",
      width, height, commands);
  const Descriptor file(memfd_create("plot", 0));
  std::unique_ptr<FILE, int (*)(FILE*)> pipe(nullptr, pclose);
  if (file && write_all(file.get(), as_bytes(script))) {
    pipe.reset(
        popen(fmt::format("gnuplot --default-settings /dev/fd/{}", file.get()).c_str(), "r"));
  }
  if (!pipe) fail(ErrorCode::failed, "cannot start gnuplot: {}", errno_text());
  const auto svg = read_all(fileno(pipe.get()), "gnuplot's output", largest_plot);
  if (pclose(pipe.release()) != 0) {
    fail(ErrorCode::failed, "gnuplot is missing or failed; install the package gnuplot-nox");
  }
  return std::string(as_chars(svg));
}

/// For the legend: the settings that differ among the trials, but for L.
std::string series_name(const Trial& trial, std::span<const Trial> trials) {
  const auto parts = [](const Experiment& experiment) {
    const Settings& settings = experiment.settings;
    return std::array{fmt::format("K={}", settings.k()), fmt::format("M={}", settings.m()),
                      fmt::format("N={}", settings.n()), fmt::format("batch {}", experiment.batch),
                      std::string(to_string(settings.rule()))};
  };
  const auto own = parts(trial.experiment);
  std::string name;
  for (std::size_t i = 0; i + 1 < own.size(); ++i) {
    const auto differs = [&](const Trial& other) { return parts(other.experiment)[i] != own[i]; };
    if (std::any_of(trials.begin(), trials.end(), differs)) name += own[i] + ", ";
  }
  return name + own.back();
}

}  // namespace

void require_gnuplot() { gnuplot(100, 100, ""); }

std::string plot_distribution(std::span<const Reproduction> paper, Distribution Simulation::* phase,
                              std::string_view title) {
  const int l = paper.front().simulation.experiment.settings.l();
  const double width = 0.84 / static_cast<double>(paper.size());
  std::string data;
  std::string plots;
  for (std::size_t i = 0; i < paper.size(); ++i) {
    const Simulation& simulation = paper[i].simulation;
    const double shift = width * (static_cast<double>(i) + 0.5) - 0.42;
    data += fmt::format("$m{} << END\n", i);
    for (int weight = -l; weight <= l; ++weight) {
      data += fmt::format("{} {}\n", weight + shift, (simulation.*phase)[weight + l]);
    }
    data += "END\n";
    plots += fmt::format("$m{} with boxes lc '{}' title 'M={}', ", i, colours.at(i),
                         simulation.experiment.settings.m());
  }
  return gnuplot(720, 360,
                 fmt::format("{}set title '{}'; set xlabel 'Weight'; set ylabel 'Share'\n"
                             "set style fill solid noborder; set boxwidth {}; set xtics 1\n"
                             "set key top center horizontal; set yrange [0:0.2]\n"
                             "plot [{}:{}] {}{} lc 'black' title 'uniform'\n",
                             data, title, width, -l - 0.7, l + 0.7, plots, ratio(1, 2 * l + 1)));
}

std::string plot_sweep(std::span<const Trial> trials) {
  std::map<std::string, std::map<int, std::string>> series;  // rows by name, then by L
  int largest_l = 0;
  double least_ms = HUGE_VAL;
  double most_ms = 0;
  for (const Trial& trial : trials) {
    const Success& best = trial.best();
    const int l = trial.experiment.settings.l();
    const double ms = 1000 * *trial.seconds;
    largest_l = std::max(largest_l, l);
    least_ms = std::min(least_ms, ms);
    most_ms = std::max(most_ms, ms);
    const bool bound = best.recovered == 0;
    series[series_name(trial, trials)][l] = fmt::format(
        "{} {} {} {:d} {} {}\n", l, ms, 100 * (bound ? best.interval.high : trial.rate(best)),
        bound, 100 * best.interval.low, 100 * best.interval.high);
  }
  std::string script;
  std::string plots;  // for either `panel`
  std::string legend;
  for (std::size_t i = 0; const auto& [name, rows] : series) {
    script += fmt::format("$s{} << END\n", i);
    for (const auto& row : rows) script += row.second;
    script += "END\n";
    const char* colour = colours.at(i % colours.size());
    const std::string style = fmt::format("lw 2 lc '{}' dt {}", colour, 1 + i / colours.size());
    // Side by side at each L, so that no interval hides another.
    const double shift = largest_l * (ratio(2 * i + 1, series.size()) - 1) / 40;
    const std::string data = fmt::format("$s{} using (panel == 1 ? $1 + {} : $2):3", i++, shift);
    plots += fmt::format(
        "{0} with lines {1} notitle, {0}:5:6 with yerrorbars pt -1 lw 0.6 lc '{2}' notitle, "
        "{0}:($4 > 0 ? 10 : 7) with points pt variable ps 0.9 lc '{2}' notitle, ",
        data, style, colour);
    legend += fmt::format("keyentry with lines {} title '{}', ", style, name);
  }
  script += fmt::format(
      "set multiplot title 'The best attack with {0} machines, {1} runs a point, 95% intervals'\n"
      "set errorbars small\n"
      "set tmargin at screen 0.9; set bmargin at screen 0.15\n"
      "set lmargin at screen 0.08; set rmargin at screen 0.38\n"
      "set yrange [0:104]; set ylabel 'Runs with all weights recovered (%)'; set xlabel 'L'\n"
      "panel = 1; plot [0:{2}] {3}\n"
      "set lmargin at screen 0.44; set rmargin at screen 0.75; unset ylabel; set logscale x\n"
      "set xlabel 'Processor time of one agreement (ms)'\n"
      "set key at screen 0.76,0.9 left top Left reverse samplen 2\n"
      "panel = 2; plot [{4}:{5}] {3}{6}"
      "keyentry with points pt 10 ps 0.9 lc 'black' title 'no success: upper bound'\n"
      "unset multiplot\n",
      trials.front().effort.machines, trials.front().experiment.runs, 1.05 * largest_l, plots,
      std::pow(10, std::floor(std::log10(least_ms))), std::max(2 * most_ms, 10 * least_ms), legend);
  return gnuplot(1000, 400, script);
}

}  // namespace treekey::lab
