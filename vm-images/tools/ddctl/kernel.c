// SPDX-License-Identifier: GPL-2.0
/*
 * Reads and writes the kernel's files.
 */
#include "ddctl.h"

/* A whole file and then a NUL, or NULL and errno. */
char *read_file(const char *path, size_t *length)
{
	FILE *file = fopen(path, "re"), *copy;
	char block[BUFSIZ], *data;
	size_t size;
	int error;

	if (!file)
		return NULL;
	copy = open_memstream(&data, length);
	while (copy && (size = fread(block, 1, sizeof(block), file)))
		fwrite(block, 1, size, copy);
	error = ferror(file) ? errno : 0;
	if (!copy || ferror(copy) || fclose(copy))
		fail("out of memory");
	fclose(file);
	errno = error;
	return error ? NULL : data;
}

/* Explains errno. */
_Noreturn void cannot_use(const char *path)
{
	if (errno == EACCES || errno == EPERM)
		fail("no permission to use %s: run this as root", path);
	if (errno == EROFS)
		fail("%s is mounted read-only: run this outside the container", path);
	fail("cannot use %s: %m", path);
}

/* Without its last newline.  NULL if it is not there, or its cgroup has just gone. */
char *try_read(const char *path)
{
	size_t length;
	char *value = read_file(path, &length);

	if (!value && errno != ENOENT && errno != ENODEV)
		cannot_use(path);
	if (value && length && value[length - 1] == '\n')
		value[length - 1] = '\0';
	return value;
}

const char *read_value(const char *path)
{
	const char *value = try_read(path);

	if (!value)
		cannot_use(path);
	return value;
}

/* A larger number than MAX_FIGURE counts as that. */
long long read_number(const char *path)
{
	unsigned long long number;

	if (!parse_number(read_value(path), &number))
		fail("%s does not hold a number: use the ddctl made for this kernel", path);
	return number < MAX_FIGURE ? number : MAX_FIGURE;
}

/* Returns 0, or the errno with which the kernel refused the value. */
int write_value(const char *path, const char *value)
{
	int error, fd = open(path, O_WRONLY | O_TRUNC | O_CLOEXEC);
	ssize_t written;

	if (fd < 0)
		cannot_use(path);
	written = write(fd, value, strlen(value));
	error = written < 0 ? errno : (size_t)written < strlen(value) ? E2BIG : 0;
	close(fd);
	return error;
}
