#include "lab/report/documents.hpp"

#include <fmt/format.h>

#include <algorithm>

#include "lab/report/plots.hpp"

namespace treekey::lab {
namespace {

using Paper = std::span<const Reproduction>;

constexpr std::string_view page = R"(<!DOCTYPE html>
<html lang="en">
<meta charset="utf-8">
<meta name="viewport" content="width=device-width">
<title>Weight equalization, reproduced</title>
<style>
body {{ font: 16px/1.45 sans-serif; max-width: 62em; margin: 2em auto; padding: 0 1em }}
svg {{ max-width: 720px; display: block }}
table {{ border-collapse: collapse; font-size: 14px }}
th, td {{ border: 1px solid #ccc; padding: .25em .6em; text-align: left; vertical-align: top }}
.fail {{ background: #fde0dc }}
</style>
<h1>Weight equalization, reproduced</h1>
<p>The evaluation in Stypiński and Niemiec, “Weight Equalization Algorithm for Tree Parity
Machines”, at K=3, L=8, N=60 with the Hebbian rule. Made by
<code>treekey-lab paper --runs {runs} --seed {seed}</code>.
Data: <a href="distribution.csv">distribution.csv</a>, <a href="nist.csv">nist.csv</a>.</p>
<h2>The weights</h2>
<table>
<tr><th>M<th>Runs that converged<th>Mean steps<th>Share at ±L<th>Published
<th>Largest deviation after equalization<th>Published
{shares}</table>
{before}
{after}
<h2>NIST SP 800-22</h2>
<p>Each column tests one million bits.</p>
<ul>
<li><b>before</b>: the learned weights without the zeros, each as its rank in 4 bits, low bit first.
<li><b>equalized</b>: the weights after equalization and dropout, written the same way.
<li><b>hashed</b>: the learned weights after substitution alone.
<li><b>after</b>: the equalized secrets, after all three phases.
</ul>
<p>A test fails if its smallest p-value is under 0.01 divided by the number of its p-values, which
happens to good data about once in 100 tests. The paper gives one p-value for the 148 templates. It
also reports the excursion tests for walks with too few cycles, where they do not apply here.
Passing says nothing about what a listener knows: see <code>treekey-lab attack</code>.</p>
{tables}</html>
)";

int m_of(const Reproduction& column) { return column.simulation.experiment.settings.m(); }

std::string listed(const nist::PValues& p_values) {
  constexpr std::size_t most_listed = 18;
  if (p_values.size() > most_listed) {
    const auto low =
        std::ranges::count_if(p_values, [](double p) { return p < nist::significance; });
    return fmt::format("{} of {} under 0.01", low, p_values.size());
  }
  std::string text;
  for (const double p : p_values) text += fmt::format("{:.3f} ", p);
  return text;
}

std::string nist_table(const Reproduction& column) {
  std::string html = fmt::format("<h3>M={}</h3>\n<table>\n<tr><th>Test", m_of(column));
  for (const Stream& stream : column.streams) {
    html += fmt::format("<th>{} ({} runs)", stream.name, stream.runs);
    if (!stream.published.empty()) html += fmt::format("<th>{}, published", stream.name);
  }
  for (std::size_t t = 0; t < nist::tests().size(); ++t) {
    html += fmt::format("\n<tr><th>{}", nist::tests()[t].name);
    for (const Stream& stream : column.streams) {
      const nist::Outcome& outcome = stream.assessment.outcomes[t];
      html += fmt::format("<td{}><b>{}</b> {}",
                          outcome.verdict == nist::Verdict::fails ? " class=fail" : "",
                          to_string(outcome.verdict), listed(outcome.p_values));
      if (!stream.published.empty()) html += fmt::format("<td>{}", listed(stream.published[t]));
    }
  }
  return html + "\n</table>\n";
}

std::string shares_row(const Reproduction& column) {
  const Simulation& simulation = column.simulation;
  return fmt::format("<tr><td>{}<td>{} of {}<td>{:.0f}<td>{:.3f}<td>{}<td>{:.4f}<td>{}\n",
                     m_of(column), simulation.converged, simulation.experiment.runs,
                     simulation.steps.mean, simulation.extreme_share,
                     column.published_extreme_share, simulation.max_deviation_after,
                     column.published_max_deviation);
}

std::string distribution_csv(Paper paper) {
  std::string csv = "m,weight,before,after\n";
  for (const Reproduction& column : paper) {
    const Simulation& simulation = column.simulation;
    const int l = simulation.experiment.settings.l();
    for (int weight = -l; weight <= l; ++weight) {
      csv += fmt::format("{},{},{:.6f},{:.6f}\n", m_of(column), weight,
                         simulation.before[weight + l], simulation.after[weight + l]);
    }
  }
  return csv;
}

/// A row for each p-value of ours or the paper's.
std::string nist_rows(int m, const Stream& stream, std::size_t test) {
  const nist::Outcome& outcome = stream.assessment.outcomes[test];
  const nist::PValues published =
      stream.published.empty() ? nist::PValues() : stream.published[test];
  const std::size_t count = std::max({outcome.p_values.size(), published.size(), std::size_t{1}});
  std::string csv;
  for (std::size_t i = 0; i < count; ++i) {
    csv += fmt::format(
        "{},{},{},{},{},{},{}\n", m, stream.name, outcome.name, to_string(outcome.verdict), i,
        i < outcome.p_values.size() ? fmt::format("{:.6f}", outcome.p_values[i]) : "",
        i < published.size() ? fmt::format("{}", published[i]) : "");
  }
  return csv;
}

std::string nist_csv(Paper paper) {
  std::string csv = "m,stream,test,result,index,p_value,published\n";
  for (const Reproduction& column : paper) {
    for (const Stream& stream : column.streams) {
      for (std::size_t t = 0; t < nist::tests().size(); ++t) {
        csv += nist_rows(m_of(column), stream, t);
      }
    }
  }
  return csv;
}

std::string_view without_prolog(std::string_view svg) { return svg.substr(svg.find("<svg")); }

}  // namespace

std::vector<Document> paper_documents(Paper paper) {
  const std::string before =
      plot_distribution(paper, &Simulation::before, "Weights before equalization");
  const std::string after =
      plot_distribution(paper, &Simulation::after, "Weights after equalization");
  std::string shares;
  std::string tables;
  for (const Reproduction& column : paper) {
    shares += shares_row(column);
    tables += nist_table(column);
  }
  const Experiment& experiment = paper.front().simulation.experiment;
  return {{"before.svg", before},
          {"after.svg", after},
          {"distribution.csv", distribution_csv(paper)},
          {"nist.csv", nist_csv(paper)},
          {"index.html",
           fmt::format(fmt::runtime(page), fmt::arg("runs", experiment.runs),
                       fmt::arg("seed", experiment.seed), fmt::arg("shares", shares),
                       fmt::arg("before", without_prolog(before)),
                       fmt::arg("after", without_prolog(after)), fmt::arg("tables", tables))}};
}

// Programs count on the places of the other columns, so those of bayes come last.
std::string sweep_header(std::span<const Attack> attacks) {
  std::string csv = "k,l,m,n,rule,batch,machines,runs,converged,mean_steps,cpu_ms,input_bytes";
  std::string last;
  for (const Attack attack : attacks) {
    if (attack == Attack::bayes) {
      last += ",bayes,bayes_first_guess";
    } else {
      csv += fmt::format(",{}", to_string(attack));
    }
  }
  return csv + ",best,best_rate,best_low,best_high" + last + "\n";
}

std::string sweep_row(const Trial& trial) {
  const Settings& settings = trial.experiment.settings;
  const std::string point =
      fmt::format("{},{},{},{},{},{},{},{},{}", settings.k(), settings.l(), settings.m(),
                  settings.n(), to_string(settings.rule()), trial.experiment.batch,
                  trial.effort.machines, trial.experiment.runs, trial.converged);
  std::string csv = fmt::format(",{:.0f},{:.3f},{:.0f}", trial.steps.mean,
                                1000 * trial.seconds.value_or(0), trial.input_bytes);
  std::string last;
  for (const Success& success : trial.successes) {
    if (success.attack == Attack::bayes) {
      last += fmt::format(",{},{}", success.recovered, success.at_first_guess);
    } else {
      csv += fmt::format(",{}", success.recovered);
    }
  }
  const Success& best = trial.best();
  csv += fmt::format(",{},{:.4f},{:.4f},{:.4f}{}",
                     best.recovered > 0 ? to_string(best.attack) : "none", trial.rate(best),
                     best.interval.low, best.interval.high, last);
  if (trial.converged == 0) std::erase_if(csv, [](char c) { return c != ','; });
  return point + csv + "\n";
}

}  // namespace treekey::lab
