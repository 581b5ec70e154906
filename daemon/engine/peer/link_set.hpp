#pragma once

#include <list>

#include "daemon/engine/link/link.hpp"

namespace treekey {

/// The links to one peer, oldest first. Usually there is one. A rotation adds a second for a
/// moment, and so do two dials that cross. A closed link stays until its last frames have left.
class LinkSet {
 public:
  /// Past the limit on open links, the oldest link that is not active closes.
  template <typename... Arguments>
  void add(Arguments&&... arguments) {
    const auto is_open = [](const Link& link) { return link.phase() != Phase::closed; };
    if (std::ranges::count_if(links_, is_open) >= max_open_links) {
      find_if([&](const Link& link) { return is_open(link) && !is_active(link); })->close();
    }
    links_.emplace_back(std::forward<Arguments>(arguments)...);
  }

  /// Closes every link that is not selected yet, but for `spared`.
  void close_starting(const Link* spared = nullptr) {
    for (Link& link : links_) {
      if (link.is_starting() && &link != spared) link.close();
    }
  }

  void remove_closed() {
    links_.remove_if([](const Link& link) { return link.phase() == Phase::closed; });
  }

  /// Each of these returns null if there is no such link.
  Link* find(LinkId id) {
    return find_if([id](const Link& link) { return link.id() == id; });
  }
  Link* with_events() {
    return find_if([](const Link& link) { return link.has_events(); });
  }
  /// The link that does all new work. Peer::on(Selected) retires every other, so there is only one.
  [[nodiscard]] const Link* active() const {
    assert(std::ranges::count_if(links_, is_active) <= 1);
    const auto found = std::ranges::find_if(links_, is_active);
    return found != links_.end() ? &*found : nullptr;
  }
  Link* active() { return const_cast<Link*>(std::as_const(*this).active()); }

  /// Whether a link has opened that the leader has neither selected nor closed yet.
  [[nodiscard]] bool has_starting_link() const {
    return std::ranges::any_of(links_, &Link::is_starting);
  }

  /// The keys on their way to this host's pool, over any link.
  [[nodiscard]] std::size_t keys_coming() const {
    std::size_t sum = 0;
    for (const Link& link : links_) sum += link.keys_coming();
    return sum;
  }

  [[nodiscard]] Time next_deadline() const {
    Time earliest = Time::max();
    for (const Link& link : links_) earliest = std::min(earliest, link.next_deadline());
    return earliest;
  }

  [[nodiscard]] bool empty() const { return links_.empty(); }
  auto begin() { return links_.begin(); }
  auto end() { return links_.end(); }

 private:
  using Phase = Link::Phase;

  static constexpr std::ptrdiff_t max_open_links = 8;

  static bool is_active(const Link& link) { return link.phase() == Phase::active; }

  template <typename Predicate>
  Link* find_if(const Predicate& matches) {
    const auto found = std::ranges::find_if(links_, matches);
    return found != links_.end() ? &*found : nullptr;
  }

  std::list<Link> links_;
};

}  // namespace treekey
