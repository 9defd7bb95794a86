# The paper's experiment, unchanged.
report: {title: TGRD on COCO 2017, published: true}
