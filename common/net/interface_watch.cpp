#include "common/net/interface_watch.hpp"

#include <net/if.h>

#include "common/config/zones.hpp"
#include "common/net/sockets.hpp"
#include "common/util/fail.hpp"
#include "common/util/log.hpp"
#include "common/util/text.hpp"

namespace treekey {
namespace {

constexpr Duration interface_check_interval = std::chrono::seconds(1);

}  // namespace

class InterfaceWatch::State : public std::enable_shared_from_this<State> {
 public:
  State(tcp::acceptor& acceptor, const tcp::endpoint& bound)
      : acceptor_(acceptor),
        timer_(acceptor.get_executor()),
        bound_(bound),
        interface_(interface_name(bound_index())),
        shown_address_(printable(to_string(to_address(bound)))) {
    if (!interface_.empty()) return;
    fail(ErrorCode::failed,
         "cannot listen on {}: its interface is gone; create it, and start again", shown_address_);
  }

  void check_later() {
    timer_.expires_after(interface_check_interval);
    timer_.async_wait([weak = weak_from_this()](const SocketError&) {
      const std::shared_ptr<State> alive = weak.lock();
      if (!alive || !alive->acceptor_.is_open()) return;
      alive->check();
      alive->check_later();
    });
  }

 private:
  [[nodiscard]] unsigned bound_index() const {
    return static_cast<unsigned>(bound_.address().to_v6().scope_id());
  }

  void check() {
    const unsigned index = if_nametoindex(interface_.c_str());
    if (index == bound_index()) {
      report_listening();
    } else if (index != 0) {
      listen_again(index);
    } else if (errno == ENODEV && interface_name(bound_index()).empty()) {  // not merely renamed
      report_deaf("the interface is gone; waiting for it to come back");
    }
  }

  void listen_again(unsigned index) {
    const tcp::endpoint wanted(asio::ip::address_v6(bound_.address().to_v6().to_bytes(), index),
                               bound_.port());
    tcp::acceptor fresh(acceptor_.get_executor());
    const SocketError error = try_listen(fresh, wanted, false);
    if (error.value() == EADDRNOTAVAIL) {
      return report_deaf(
          "the interface was made again, and does not have this address yet; waiting for it");
    }
    if (error) return report_deaf(error.message() + "; trying again every second");
    report_deaf("the interface was made again");
    ignore_failure([&] { acceptor_.close(); });
    acceptor_ = std::move(fresh);
    bound_ = wanted;
    report_listening();
  }

  void report_deaf(const std::string& cause) {
    if (cause == std::exchange(reported_cause_, cause)) return;
    log::say(log::Level::warning, "not listening on {}: {}", shown_address_, cause);
  }

  void report_listening() {
    if (std::exchange(reported_cause_, {}).empty()) return;
    log::say(log::Level::info, "listening on {} again", shown_address_);
  }

  tcp::acceptor& acceptor_;
  asio::steady_timer timer_;
  tcp::endpoint bound_;
  std::string interface_;
  std::string shown_address_;
  std::string reported_cause_;  // empty while the listener works
};

InterfaceWatch::InterfaceWatch(tcp::acceptor& acceptor) {
  SocketError closed;
  const tcp::endpoint bound = acceptor.local_endpoint(closed);
  if (closed || !bound.address().is_v6() || bound.address().to_v6().scope_id() == 0) return;
  state_ = std::make_shared<State>(acceptor, bound);
  state_->check_later();
}

}  // namespace treekey
