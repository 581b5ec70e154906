# Runs at install time, for treekey_install_units().

get_filename_component(unit_prefix "${CMAKE_INSTALL_PREFIX}/" ABSOLUTE)
get_filename_component(unit_bin "${unit_bin}" ABSOLUTE BASE_DIR "${unit_prefix}")
set(unit_file "$ENV{DESTDIR}${unit_prefix}/lib/systemd/system/${unit_name}")
file(READ "${unit_file}" unit_text)
set(unit_quote "")
if(unit_bin MATCHES " ")
  set(unit_quote "\"")
endif()
# A program's path may follow systemd's prefixes, as in "ExecReload=+/usr/bin/treekey-etsi".
string(REGEX REPLACE "=([-+!:@]*)/usr/bin/(treekey[a-z-]*)"
  "=${unit_quote}\\1${unit_bin}/\\2${unit_quote}" unit_text "${unit_text}")
# systemd-tmpfiles finds a bare name in these prefixes alone, and lets /etc/tmpfiles.d override it.
if(NOT unit_prefix MATCHES "^/usr(/local)?$")
  string(REPLACE "--create treekey.conf" "--create \"${unit_prefix}/lib/tmpfiles.d/treekey.conf\""
    unit_text "${unit_text}")
endif()
file(WRITE "${unit_file}" "${unit_text}")
