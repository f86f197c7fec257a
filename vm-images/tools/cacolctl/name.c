// SPDX-License-Identifier: GPL-2.0
/*
 * What a virtual machine is called.
 */
#include "cacolctl.h"

/* Takes an item off a list of QEMU's, in which two commas stand for one in a value. */
static char *next_item(const char **list)
{
	char *item = text("%s", *list), *to = item;
	const char *from = *list;

	for (; *from; from++) {
		if (*from == ',' && *++from != ',')
			break;
		*to++ = *from;
	}
	*to = '\0';
	*list = from;
	return item;
}

/* The value of -name is NAME or guest=NAME, among other items.  The last one counts. */
static const char *guest_name(const char *list, const char *name)
{
	if (list[strcspn(list, "=,")] != '=')
		name = next_item(&list);
	while (*list) {
		const char *item = next_item(&list);

		if (!strncmp(item, "guest=", strlen("guest=")))
			name = item + strlen("guest=");
	}
	return name;
}

/* Empty if the process is gone, or outside this PID namespace. */
const char *process_name(pid_t pid)
{
	const char *name = "", *previous = NULL;
	size_t length = 0;
	char *words = read_file(text(PROC "/%d/cmdline", pid), &length), *comm;

	for (char *word = words; word && word < words + length; word += strlen(word) + 1) {
		if (same(previous, "-name") || same(previous, "--name"))
			name = guest_name(word, name);
		previous = word;
	}
	if (*name)
		return name;

	comm = read_file(text(PROC "/%d/comm", pid), &length);
	return comm && length ? text("%.*s", (int)length - 1, comm) : "";
}

const char *described(pid_t pid)
{
	const char *name = process_name(pid);

	return *name ? text("process %d (%s)", pid, name) : text("process %d", pid);
}
