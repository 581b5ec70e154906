// A module for glibc's name service switch that stands in for a user directory such as LDAP. It
// knows one user. Files in the folder $DIRECTORY_STATE say how it behaves:
//
//     up       the user exists
//     hangs    every lookup waits until this file is gone
//     asked    the module creates this when a lookup starts to wait

#include <fcntl.h>
#include <nss.h>
#include <pwd.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <unistd.h>

static const struct passwd user = {"remote", "x", 7100, 7100, "", "/", "/bin/false"};

static int state_file(const char* name, int flags) {
  char path[4096];
  const char* folder = getenv("DIRECTORY_STATE");
  if (folder == NULL || snprintf(path, sizeof(path), "%s/%s", folder, name) < 0) return 0;
  const int file = open(path, flags, 0644);
  return file >= 0 && close(file) == 0;
}

static enum nss_status answer(int matches, struct passwd* entry) {
  while (state_file("hangs", O_RDONLY)) {
    state_file("asked", O_WRONLY | O_CREAT);
    sleep(1);
  }
  if (!matches || !state_file("up", O_RDONLY)) return NSS_STATUS_NOTFOUND;
  *entry = user;
  return NSS_STATUS_SUCCESS;
}

// The entry's strings are constants, so neither function needs the caller's buffer.
// NOLINTBEGIN(misc-unused-parameters)

enum nss_status _nss_directory_getpwnam_r(const char* name, struct passwd* entry, char* buffer,
                                          size_t size, int* error) {
  return answer(strcmp(name, user.pw_name) == 0, entry);
}

enum nss_status _nss_directory_getpwuid_r(uid_t id, struct passwd* entry, char* buffer, size_t size,
                                          int* error) {
  return answer(id == user.pw_uid, entry);
}

// NOLINTEND(misc-unused-parameters)
