// SPDX-License-Identifier: GPL-2.0
/*
 * The configuration file: lines of `NAME = VALUE` and `peer NAME = ADDRESS`.
 */
#include "pumactl.h"

#define MAX_LINE	4096

static const char *const keywords[] = { "key_file", "peer", NULL };

static void set_once(const char **field, const char *name, const char *value)
{
	if (*field)
		fail("%s is set twice", name);
	*field = value;
}

static void parse_peer(struct config *config, const char *name, const char *address)
{
	if (!*name)
		fail("expected peer NAME = ADDRESS");
	check_peer_name(name);
	for (int i = 0; i < config->nr_peers; i++)
		if (same(config->peers[i].name, name))
			fail("peer '%s' is set twice", printable(name));
	if (config->nr_peers == MAX_PEERS)
		fail("more than %d peers", MAX_PEERS);
	config->peers[config->nr_peers].name = name;
	config->peers[config->nr_peers++].address = checked_address(address);
}

static void parse_line(struct config *config, char *line)
{
	const struct setting *setting;
	char *name, *value;

	line = trim(strsep(&line, "#"));
	if (!*line)
		return;
	name = trim(strsep(&line, "="));
	/* The line is not quoted, for this may be the key's file. */
	if (!line || !*name)
		fail("expected NAME = VALUE");
	value = trim(line);

	if (strcspn(name, BLANKS) == strlen("peer") && !strncmp(name, "peer", strlen("peer"))) {
		parse_peer(config, trim(name + strlen("peer")), value);
	} else if (same(name, "key_file")) {
		if (*value != '/')
			fail("key_file takes a path that starts with '/'");
		set_once(&config->key_file, name, value);
	} else {
		setting = find_setting(name, keywords);
		set_once(&config->values[setting - settings], name, checked_value(setting, value));
	}
}

/* NULL at the end of the file. */
static char *next_line(FILE *file)
{
	char line[MAX_LINE];
	int byte, length = 0;

	while ((byte = getc(file)) != EOF && byte != '\n') {
		if (!byte)
			fail("a NUL byte: the file must be UTF-8 text");
		/* Or a comment would swallow the rest of the file. */
		if (length && line[length - 1] == '\r' && byte != '\r')
			fail("a carriage return within the line: lines must end in LF or CR LF");
		if (length == MAX_LINE)
			fail("the line is longer than %d bytes", MAX_LINE);
		line[length++] = byte;
	}
	return byte == EOF && !length ? NULL : text("%.*s", length, line);
}

void read_config(const char *path, struct config *config)
{
	FILE *file = fopen(path, "re");
	char *line;

	if (!file)
		fail("cannot read %s: %m", path);
	*config = (struct config){};
	for (unsigned long number = 1;; number++) {
		error_place = text("%s:%lu", path, number);
		line = next_line(file);
		if (!line)
			break;
		parse_line(config, number == 1 ? without_bom(line) : line);
	}
	error_place = NULL;
	if (ferror(file))
		fail("cannot read %s: %m", path);
	fclose(file);
}

void print_config(const struct config *config)
{
	if (config->key_file)
		print_setting("key_file", config->key_file);
	for (int i = 0; i < NR_SETTINGS; i++)
		if (config->values[i])
			print_setting(settings[i].name, config->values[i]);
	for (int i = 0; i < config->nr_peers; i++)
		print_setting(text("peer %s", config->peers[i].name), config->peers[i].address);
}
