find_package(Boost 1.81 CONFIG REQUIRED COMPONENTS url)

# The parsers stand alone so that the fuzzers can drive them.
add_library(treekey_etsi_request STATIC http.cpp request.cpp)
target_link_libraries(treekey_etsi_request PUBLIC treekey_config PRIVATE Boost::json Boost::url)
treekey_trace_for_fuzzing(treekey_etsi_request)

add_executable(treekey-etsi
  certificates.cpp
  config.cpp
  main.cpp
  reload_socket.cpp
  server.cpp
  service.cpp
  settings.cpp
  tls.cpp
  trial.cpp)
target_link_libraries(treekey-etsi
  PRIVATE treekey_etsi_request treekey_client treekey_net Boost::json CLI11::CLI11 OpenSSL::SSL
          PkgConfig::systemd)

install(TARGETS treekey-etsi)
treekey_install_units(treekey-etsi.service)
