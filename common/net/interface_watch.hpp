#pragma once

#include "common/net/asio.hpp"

namespace treekey {

/// Keeps a listener on a link-local address alive, for as long as this object lives.
///
/// Linux ties such a socket to its interface's index. An interface that is deleted and made again
/// gets a new index, and the socket hears nothing more and reports no error. So this looks once a
/// second, logs the loss, and puts a socket on the new interface into `acceptor`. That cancels an
/// accept that is under way. On any other address it does nothing.
class InterfaceWatch {
 public:
  /// Throws if the interface is gone already, since its name is then not known.
  explicit InterfaceWatch(tcp::acceptor& acceptor);

 private:
  class State;
  std::shared_ptr<State> state_;
};

}  // namespace treekey
