# Runs at install time, for treekey_install_units().

get_filename_component(unit_prefix "${CMAKE_INSTALL_PREFIX}/" ABSOLUTE)
get_filename_component(unit_bin "${unit_bin}" ABSOLUTE BASE_DIR "${unit_prefix}")
set(unit_file "$ENV{DESTDIR}${unit_prefix}/lib/systemd/system/${unit_name}")
file(READ "${unit_file}" unit_text)
if(unit_bin MATCHES " ")
  string(REGEX REPLACE "=/usr/bin/(treekey[a-z-]*)" "=\"${unit_bin}/\\1\"" unit_text "${unit_text}")
else()
  string(REPLACE "=/usr/bin/treekey" "=${unit_bin}/treekey" unit_text "${unit_text}")
endif()
file(WRITE "${unit_file}" "${unit_text}")
