// SPDX-License-Identifier: GPL-2.0
/*
 * The pre-shared key.  It passes between its file and the module, and no
 * message quotes it.
 */
#include "pumactl.h"

#include <ctype.h>
#include <libgen.h>
#include <sys/random.h>

#define KEY_BYTES	32
#define KEY_DIGITS	(2 * KEY_BYTES)

static const char *random_key(void)
{
	unsigned char bytes[KEY_BYTES];
	const char *key = "";

	if (getrandom(bytes, sizeof(bytes), 0) != sizeof(bytes))
		fail("cannot get random bytes: %m");
	for (int i = 0; i < KEY_BYTES; i++)
		key = text("%s%02x", key, bytes[i]);
	return key;
}

/* The file appears whole or not at all, and mkstemp() gives it mode 0600. */
void make_key(const char *path, bool force)
{
	char *draft = text("%s.XXXXXX", path);
	const char *key = random_key();
	int fd, error = 0;

	if (same(path, KEY_FILE) && mkdir(CONFIG_FOLDER, 0755) && errno != EEXIST)
		fail("cannot make " CONFIG_FOLDER ": %m");
	fd = mkstemp(draft);
	if (fd < 0)
		fail("cannot write %s: %m", path);
	if (dprintf(fd, "%s\n", key) < 0 || fsync(fd) || close(fd) ||
	    (force ? rename(draft, path) : link(draft, path)))
		error = errno;
	unlink(draft);
	if (error == EEXIST)
		fail("%s exists: --force replaces it, and each peer then needs the new key", path);
	if (error)
		fail("cannot write %s: %s", path, strerror(error));

	fd = open(dirname(draft), O_RDONLY | O_DIRECTORY);
	if (fd >= 0) {
		fsync(fd);
		close(fd);
	}
}

static bool is_key(const char *string)
{
	return strlen(string) == KEY_DIGITS &&
	       strspn(string, "0123456789abcdefABCDEF") == KEY_DIGITS;
}

static int open_key(const char *path)
{
	int fd = open(path, O_RDONLY | O_NONBLOCK | O_CLOEXEC);
	struct stat file;

	if (fd < 0 && is_key(path))
		fail("give the name of the key's file, not the key");
	if (fd < 0 && errno == ENOENT)
		fail("no key in %s: copy a peer's there, or run `pumactl key new`", path);
	if (fd < 0 || fstat(fd, &file))
		fail("cannot read %s: %m", path);
	if (!S_ISREG(file.st_mode))
		fail("%s is not a file", path);
	if (file.st_mode & 077)
		fail("%s is open to other users: `chmod 600` it, or make a new key", path);
	if (file.st_uid && file.st_uid != getuid())
		fail("%s belongs to another user: `chown root` it, or make a new key", path);
	return fd;
}

const char *read_key(const char *path)
{
	char buffer[4 * KEY_DIGITS] = "", *key;
	int fd = open_key(path);
	ssize_t length = read(fd, buffer, sizeof(buffer) - 1);

	if (length < 0)
		fail("cannot read %s: %m", path);
	close(fd);
	key = trim(text("%s", without_bom(buffer)));
	if (memchr(buffer, 0, length) || length == sizeof(buffer) - 1 || !is_key(key))
		fail("%s is not a key: it must hold %d hexadecimal digits", path, KEY_DIGITS);
	for (char *digit = key; *digit; digit++)
		*digit = tolower(*digit);
	return key;
}

/* A blank @key removes the module's. */
void load_key(const char *key)
{
	int error = change_value(PUMA "/key", key);

	if (error)
		fail("cannot change the module's key: %s", strerror(error));
}

void need_key(void)
{
	if (same(read_value(PUMA "/authenticate"), "1") && !*read_value(PUMA "/key"))
		fail("no key is loaded, so nothing could connect: run `pumactl key load`");
}
