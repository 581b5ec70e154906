# What `cmake --install` needs beyond each folder's own rules.

include(${CMAKE_CURRENT_LIST_DIR}/Manual.cmake)

install(FILES daemon/systemd/tmpfiles.conf RENAME treekey.conf DESTINATION lib/tmpfiles.d)

# Installs systemd units, with /usr/bin/ replaced by the folder that the programs went to. That is
# known only at install time, since `cmake --install --prefix` may change it.
function(treekey_install_units)
  install(FILES ${ARGN} DESTINATION lib/systemd/system)
  foreach(unit IN LISTS ARGN)
    cmake_path(GET unit FILENAME name)
    install(CODE "set(unit_name [[${name}]])\nset(unit_bin [[${CMAKE_INSTALL_BINDIR}]])")
    install(SCRIPT ${CMAKE_CURRENT_FUNCTION_LIST_DIR}/RelocateUnit.cmake)
  endforeach()
endfunction()
