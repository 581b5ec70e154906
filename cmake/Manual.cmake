# Installs the manual, and makes a man page from each docs/reference/NAME.SECTION.md.

# The man pages refer to these.
install(DIRECTORY docs/ TYPE DOC)

find_program(LOWDOWN lowdown)
if(NOT LOWDOWN)
  message(NOTICE "The man pages are left out, because lowdown is not installed.")
  return()
endif()

block()
  file(GLOB sources CONFIGURE_DEPENDS docs/reference/*.[1-8].md)
  if(NOT TREEKEY_LAB)
    list(FILTER sources EXCLUDE REGEX "/treekey-lab\\.1\\.md$")
  endif()

  set(converter ${CMAKE_CURRENT_LIST_DIR}/markdown-to-man)
  set(pages)
  file(MAKE_DIRECTORY ${PROJECT_BINARY_DIR}/man)
  foreach(source IN LISTS sources)
    cmake_path(GET source STEM LAST_ONLY name)
    string(REGEX MATCH "[1-8]$" section ${name})
    set(page ${PROJECT_BINARY_DIR}/man/${name})
    add_custom_command(
      OUTPUT ${page}
      COMMAND ${CMAKE_COMMAND} -E env LOWDOWN=${LOWDOWN}
              sh ${converter} ${source} ${PROJECT_VERSION} ${page}
      DEPENDS ${source} ${converter} ${CMAKE_CURRENT_LIST_DIR}/man-markdown.awk
      VERBATIM)
    install(FILES ${page} DESTINATION ${CMAKE_INSTALL_MANDIR}/man${section})
    list(APPEND pages ${page})
  endforeach()
  add_custom_target(treekey_man_pages ALL DEPENDS ${pages})
endblock()
