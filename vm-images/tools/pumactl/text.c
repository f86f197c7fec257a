// SPDX-License-Identifier: GPL-2.0
/*
 * Strings, and the way out after an error.
 */
#include "pumactl.h"

#include <sys/param.h>

const char *error_place;

_Noreturn void fail(const char *format, ...)
{
	int error = errno;
	va_list arguments;

	fputs("pumactl: ", stderr);
	if (error_place)
		fprintf(stderr, "%s: ", error_place);
	errno = error;
	va_start(arguments, format);
	vfprintf(stderr, format, arguments);
	va_end(arguments);
	fputc('\n', stderr);
	undo_changes();
	exit(1);
}

char *trim(char *string)
{
	size_t length;

	string += strspn(string, BLANKS);
	length = strlen(string);
	while (length && strchr(BLANKS, string[length - 1]))
		string[--length] = '\0';
	return string;
}

char *without_bom(char *string)
{
	return strncmp(string, "\xef\xbb\xbf", 3) ? string : string + 3;
}

/* Levenshtein's, ignoring case. */
unsigned int edit_distance(const char *a, const char *b)
{
	size_t length = strlen(b);
	unsigned int row[length + 1];

	for (size_t i = 0; i <= length; i++)
		row[i] = i;
	for (; *a; a++) {
		unsigned int diagonal = row[0]++;

		for (size_t i = 1; i <= length; i++) {
			unsigned int replaced = diagonal + !!strncasecmp(a, &b[i - 1], 1);

			diagonal = row[i];
			row[i] = MIN(replaced, MIN(row[i], row[i - 1]) + 1);
		}
	}
	return row[length];
}
