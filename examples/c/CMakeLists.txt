cmake_minimum_required(VERSION 3.22)
project(chi2 C)

if(NOT TARGET lensd::lensd)
  find_package(lensd 1 REQUIRED)
endif()
add_executable(chi2 chi2.c)
target_link_libraries(chi2 PRIVATE lensd::lensd)
