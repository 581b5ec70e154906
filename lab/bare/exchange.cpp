#include "lab/bare/exchange.hpp"

#include "common/protocol/agreement.hpp"
#include "common/protocol/hello.hpp"
#include "lab/bare/connection.hpp"

namespace treekey::lab {
namespace {

using Event = Agreement::Event;

class Side {
 public:
  Side(Role role, const ExchangeOptions& options, Random& random)
      : role_(role),
        options_(options),
        random_(random),
        connection_(role == Role::leader
                        ? Connection::dial(Address::parse_to_dial(options.address), options.timeout)
                        : Connection::accept(Address::parse(options.address), options.timeout)),
        transcript_(options.record ? transcript_magic : "") {}

  Exchanged run() {
    const LinkKeys keys = greet();
    const AgreementContext context{options_.settings, keys, random_};
    if (role_ == Role::leader) {
      Agreement agreement(context, 1, {.batch = options_.batch}, outgoing_);
      send();
      receive();
      return finish(agreement);
    }
    receive();
    if (!incoming_.has_inputs()) throw ProtocolError("out-of-order message: no inputs after Hello");
    Agreement agreement(context, incoming_.inputs());
    return finish(agreement);
  }

 private:
  void send() {
    connection_.send(outgoing_);
    if (options_.record) append_frame(outgoing_, transcript_);
  }

  void receive() {
    connection_.receive(incoming_);
    if (options_.record) append_frame(incoming_, transcript_);
  }

  Greeting receive_hello() {
    receive();
    if (!incoming_.has_hello()) throw ProtocolError("the peer sent no Hello; is it treekey-lab?");
    return decode_hello(incoming_.hello());
  }

  // The follower answers before it compares the settings, so that both sides can name a difference.
  LinkKeys greet() {
    Greeting own{.settings = options_.settings};
    std::optional<Greeting> theirs;
    if (role_ == Role::follower) theirs = receive_hello();
    random_.fill_secret(own.store_id);
    LinkKeys keys(theirs.value_or(own).store_id, {});
    *outgoing_.mutable_hello() = encode_hello(own, keys, role_);
    send();
    if (role_ == Role::leader) theirs = receive_hello();
    if (theirs->settings != own.settings) {
      reject("the settings differ: {} here and {} on the peer; give both sides the same options",
             to_string(own.settings), to_string(theirs->settings));
    }
    accept_hello(incoming_.hello(), own, keys, role_);
    return keys;
  }

  Exchanged finish(Agreement& agreement) {
    for (;; receive()) {
      const Event event = agreement.receive(incoming_, outgoing_);
      if (event == Event::aborted) explain(incoming_.abort());
      if (event != Event::finished) send();
      if (event == Event::gave_up) explain(outgoing_.abort());
      if (event == (role_ == Role::leader ? Event::finished : Event::derived)) break;
    }
    return {Secret(agreement.equalized().bytes()), agreement.steps(), agreement.round_trips(),
            std::move(transcript_)};
  }

  [[noreturn]] void explain(const v1::Abort& abort) const {
    const std::string settings = to_string(options_.settings);
    if (abort.reason() == v1::Abort::REASON_EMPTY_SECRET) {
      fail(ErrorCode::failed, "{} left too few weights for one block of secret; raise --n",
           settings);
    }
    fail(ErrorCode::failed, "{} did not converge within {} steps; try another rule or a lower --l",
         settings, options_.settings.step_limit());
  }

  Role role_;
  const ExchangeOptions& options_;
  Random& random_;
  Connection connection_;
  std::string transcript_;
  v1::PeerMessage incoming_, outgoing_;
};

}  // namespace

Exchanged exchange(Role role, const ExchangeOptions& options) {
  if (options.seed) {
    SeededRandom random(*options.seed, static_cast<std::uint64_t>(role));
    return Side(role, options, random).run();
  }
  SystemRandom random;
  return Side(role, options, random).run();
}

}  // namespace treekey::lab
