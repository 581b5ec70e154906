# libtreekey, for other people's programs. treekey's own link the same objects statically.

set(exports ${CMAKE_CURRENT_LIST_DIR}/exports.map)
add_library(treekey_shared SHARED $<TARGET_OBJECTS:treekey_client> ${CMAKE_CURRENT_LIST_DIR}/c_api.cpp)
add_library(treekey::client ALIAS treekey_shared)
set_target_properties(treekey_shared PROPERTIES
  OUTPUT_NAME treekey
  EXPORT_NAME client
  VERSION ${PROJECT_VERSION}
  SOVERSION 0  # whatever the version, since programs built against any release load it
  LINK_DEPENDS ${exports})
target_compile_features(treekey_shared INTERFACE cxx_std_20)
target_include_directories(treekey_shared PRIVATE include)
target_link_libraries(treekey_shared PRIVATE treekey_config)
target_link_options(treekey_shared PRIVATE LINKER:--version-script=${exports})
foreach(part client common)
  target_include_directories(treekey_shared
    INTERFACE $<BUILD_INTERFACE:${PROJECT_SOURCE_DIR}/${part}/include>)
  install(DIRECTORY ${PROJECT_SOURCE_DIR}/${part}/include/treekey TYPE INCLUDE)
endforeach()

install(TARGETS treekey_shared EXPORT treekey INCLUDES DESTINATION ${CMAKE_INSTALL_INCLUDEDIR})

# The library's interface needs no other package, so the exported target is all its configuration.
set(package_folder ${CMAKE_INSTALL_LIBDIR}/cmake/treekey)
install(EXPORT treekey NAMESPACE treekey:: FILE treekeyConfig.cmake DESTINATION ${package_folder})
include(CMakePackageConfigHelpers)
# A program written against a release works with every later one.
write_basic_package_version_file(treekeyConfigVersion.cmake COMPATIBILITY AnyNewerVersion)
install(FILES ${CMAKE_CURRENT_BINARY_DIR}/treekeyConfigVersion.cmake DESTINATION ${package_folder})

# Paths start at the .pc file, so they hold under any prefix.
file(RELATIVE_PATH pc_to_headers ${CMAKE_INSTALL_FULL_LIBDIR}/pkgconfig
     ${CMAKE_INSTALL_FULL_INCLUDEDIR})
file(RELATIVE_PATH pc_to_protos ${CMAKE_INSTALL_FULL_LIBDIR}/pkgconfig
     ${CMAKE_INSTALL_FULL_DATADIR}/treekey)
configure_file(${CMAKE_CURRENT_LIST_DIR}/treekey.pc.in treekey.pc @ONLY)
install(FILES ${CMAKE_CURRENT_BINARY_DIR}/treekey.pc DESTINATION ${CMAKE_INSTALL_LIBDIR}/pkgconfig)
